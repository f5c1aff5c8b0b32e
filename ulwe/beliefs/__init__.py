"""What a policy believes about click rates, and how outcomes change that."""
