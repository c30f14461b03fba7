"""The release."""

__version__ = "0.3.0"


def installed_version(package: str) -> str | None:
    """The version of a library, found without importing it."""
    from importlib import metadata

    # Only the header is needed, and parsing a whole package description is slow.
    for found in metadata.distributions(name=package):
        lines = (found.read_text("METADATA") or "")[:2000].splitlines()
        return next((line[9:] for line in lines if line.startswith("Version: ")), "")
    return None
