"""The normal family as users give it, and how it reads its columns."""
