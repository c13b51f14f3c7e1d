"""What runs inside an actor: one part of a store."""
