"""The Newton system: `kkt.py` has the interface, and `forms.py` chooses among its forms."""
