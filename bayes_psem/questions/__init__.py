"""What reviewers ask of a result: functions of its parameters, with their uncertainty."""
