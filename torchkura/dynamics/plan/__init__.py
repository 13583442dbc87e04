"""How a system is to be solved: by which method, in which steps, and on which backend."""
