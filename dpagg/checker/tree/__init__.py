"""The tree that every engine reads its SQL into. It knows no engine and no rule."""
