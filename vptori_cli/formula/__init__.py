"""The formula language of a spec: its parser, its evaluation and its derivatives."""
