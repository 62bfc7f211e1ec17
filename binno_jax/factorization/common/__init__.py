"""What every stage uses: penalties, coordinate descent, random starts, results."""
