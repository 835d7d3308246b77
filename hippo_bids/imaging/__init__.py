"""Operations on MR images that belong to no one modality."""
