"""Pictures. This package alone imports matplotlib."""
