"""From raw variables to the decoded data model."""
