"""Files as bytes and text: opening, decompressing and decoding them, and writing them whole."""
