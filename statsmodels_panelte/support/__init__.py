"""What every layer uses: errors, option checks, storage and parallel work."""
