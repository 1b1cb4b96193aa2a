"""The multi-period difference in differences (Imai and Kim 2016, section 4.3)."""
