"""Maps, sections, profiles and series of a decoded dataset."""
