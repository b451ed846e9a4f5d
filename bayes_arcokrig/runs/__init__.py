"""From whatever the user gives to checked, matched and sorted runs."""
