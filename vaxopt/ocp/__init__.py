"""Models, problems and plans; their replay, and their transcription to an NLP."""
