"""The tuned paths, and the choice between them and the direct one."""
