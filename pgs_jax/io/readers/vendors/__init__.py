"""What each DIC program's files hold and mean."""
