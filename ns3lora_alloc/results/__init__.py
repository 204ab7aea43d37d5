"""Result, its metrics, storing and loading."""
