"""Running a policy on live traffic."""
