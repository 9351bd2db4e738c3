"""Tables and a paragraph of methods for a manuscript, and the formats that they are written in."""
