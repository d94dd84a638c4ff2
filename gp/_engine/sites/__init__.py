"""The order of the sites, their neighbours, their blocks and their repeats."""
