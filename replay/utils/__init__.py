"""What every stage uses: errors, files, phrases and the terminal."""
