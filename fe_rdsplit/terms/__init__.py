"""The terms of a problem's equation as nodal data. Every kind of step takes them from here."""
