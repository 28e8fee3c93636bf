from xr_geos.products.mislabelled import correct_label
from xr_geos.products.standard_names import standard_name_for


def test_t2mwet_is_not_given_the_name_of_the_wet_bulb():
    assert standard_name_for("wet_bulb_temperature_at_2_m", "K", "T2MWET") is None


def test_a_saved_field_loses_its_false_name_and_is_commented_on_once():
    attrs = {"standard_name": "wet_bulb_temperature", "comment": "Ours."}
    correct_label("t2mwet", attrs)
    correct_label("t2mwet", attrs)
    assert list(attrs) == ["comment"]
    assert attrs["comment"].startswith("Ours. ")
    assert attrs["comment"].count("is the dew point") == 1
