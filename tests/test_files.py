from bayes_sae.files import checksum


def test_a_folders_checksum_covers_linked_folders_once(tmp_path):
    census, elsewhere = tmp_path / "census", tmp_path / "elsewhere"
    for folder in (census, elsewhere):
        folder.mkdir()
        (folder / "part.csv").write_text(folder.name)
    (census / "linked").symlink_to(elsewhere)
    before = checksum(census)
    (elsewhere / "back").symlink_to(census)
    assert checksum(census) == before
    (elsewhere / "part.csv").write_text("changed")
    assert checksum(census) != before
