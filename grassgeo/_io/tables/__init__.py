"""Text tables: parsing them, the roles of their columns, and their layouts."""
