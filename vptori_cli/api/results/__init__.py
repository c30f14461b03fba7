"""What the public functions return: the engines' records, with a printed form, JSON, a table and a picture."""
