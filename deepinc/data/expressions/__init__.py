"""The expressions of rules, criteria and definitions. They are parsed, and never run as code."""
