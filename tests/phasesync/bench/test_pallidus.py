from phasesync.bench import pallidus


def test_a_real_neuron_is_predicted_as_well_as_by_its_published_curve(shared, monkeypatch):
    monkeypatch.setattr(pallidus, "DURATION", 2.0)  # of each trial's ten seconds
    ours, published, correlation = next(pallidus.compare(shared / "recordings/pallidus")).scores
    assert ours >= published > 0.2
    assert correlation > 0.5
