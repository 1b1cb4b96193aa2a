"""Two-way matching, adjusted for mismatches (Imai and Kim 2016, section 4.2)."""
