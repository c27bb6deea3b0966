"""Inner methods: ways to take one step on the merit function."""
