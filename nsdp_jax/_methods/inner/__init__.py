"""Inner methods: ways to find one step on the merit function."""
