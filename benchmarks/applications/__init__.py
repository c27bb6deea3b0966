"""Problems from many fields, each typed as someone from its field would first type it."""
