"""Writing and auditing files: downloads, exports, tables of stations, references and checks."""
