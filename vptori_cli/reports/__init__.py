"""From saved runs to tables and figures."""
