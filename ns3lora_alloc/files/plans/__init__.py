"""An allocation in the forms that a network server can apply."""
