"""The methods, one to a folder, and the table that names them."""
