"""Where events come from: tables, files, their changes, and text that stands for values."""
