"""Tables to subjects: reading, column roles and dosing records."""
