"""Tables of estimates for a paper."""

TABLE_FORMATS = ("markdown", "latex", "docx", "csv")
