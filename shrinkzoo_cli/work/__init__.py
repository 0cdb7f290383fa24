"""What the commands do. It imports the library, so it is itself imported only once a line has parsed."""
