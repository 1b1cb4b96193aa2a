"""Matching within units or within periods (Imai and Kim 2016, section 3)."""
