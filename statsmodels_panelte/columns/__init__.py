"""One column at a time: frames of any library, ids, the calendar, numbers and labels."""
