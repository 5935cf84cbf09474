"""How one field is read: ids, labels, categories, numbers and times."""
