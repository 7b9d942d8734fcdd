"""Arrays that stay in their files until a part is asked for. Nothing here knows of CT."""
