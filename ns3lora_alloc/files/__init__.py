"""Users' tables and server logs in, tables and plans out."""
