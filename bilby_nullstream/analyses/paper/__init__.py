"""The results of Goldstein, Veitch, Sesana & Vecchio (2018), arXiv:1712.03975, made again."""
