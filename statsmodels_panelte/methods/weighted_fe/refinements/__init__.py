"""Choosing or weighting a switcher's controls (Imai and Kim 2016, section 4.4)."""
