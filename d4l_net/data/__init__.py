"""Users' files. `reader.read_samples` is the way in, and `formats.FORMATS` lists what it reads."""
