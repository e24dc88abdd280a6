"""KIND.npz: a result's attributes and its figures' data, as JSON and arrays, with no pickle."""
