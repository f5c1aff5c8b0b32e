"""A server's messages name no customer and no credential."""

import traceback

import pytest

import replay
from tests.serving.traffic import LEFT, START, server_of
from tests.support import Always, make_log

EMAIL, PHONE = "ann@example.com", 5550123456
# Nothing connects to it: each use below is refused, or takes it for the name of a local file.
ADDRESS = "https://ann:hunter2pass@host.invalid/file.csv?sig=abcdef123456"


def shown(function, *arguments, **options):
    """All that an error puts in a program's log, with its causes."""
    with pytest.raises(replay.InputError) as caught:
        function(*arguments, **options)
    return "".join(traceback.format_exception(caught.value))


def test_an_id_in_the_wrong_place_is_not_quoted(tmp_path):
    log = make_log(600).with_columns(age=make_log(600, seed=1)["propensity"])
    server = server_of("uniform", replay.fit_theta(log, workspace=tmp_path))
    customer = LEFT | {"age": 0.3}
    server.choose(customer, user=EMAIL, time=START)
    messages = [
        shown(server.choose, customer | {"age": EMAIL}),
        shown(server.choose, customer | {"emails": {EMAIL}}),
        shown(server.choose, customer | {PHONE: 1}),
        shown(server.choose, customer, time=EMAIL),
        shown(server.learn, EMAIL, True),
        shown(server.learn, PHONE, True),
        *(shown(server.learn, 0, **{name: EMAIL}) for name in ("click", "reward", "cost")),
    ]
    assert [each for each in messages if EMAIL in each or str(PHONE) in each] == []


def test_an_unseen_value_is_reported_by_its_decision(theta):
    server = server_of("uniform", theta)
    server.choose(LEFT, time=START)
    with pytest.warns(UserWarning, match="decision 1 has a value for 'side'") as caught:
        server.choose({"side": EMAIL}, time=START)
    assert EMAIL not in str(caught[0].message)


@pytest.mark.parametrize(
    ("policy", "feature"),
    [
        ("sql:CASE WHEN email::INT > 3 THEN 'a' END", "email"),
        ("sql:upper(email)", "email"),
        ("sql:phone", "phone"),
        (lambda rows: [{}[each] for each in rows["email"]], "email"),
    ],
)
def test_a_rule_that_fails_on_a_value_has_its_feature_named(policy, feature, theta):
    message = shown(server_of(policy, theta).choose, LEFT | {"email": EMAIL, "phone": PHONE})
    assert f"<{feature}>" in message
    assert EMAIL not in message.lower()
    assert str(PHONE) not in message


def test_a_learner_that_fails_on_a_saved_customer_does_not_have_it_quoted(theta, tmp_path):
    class Forgetful(Always):
        def choose(self, arrival):
            return {}[arrival.features["email"]]

    server = server_of(Always([1, 0, 0]), theta)
    server.choose(LEFT | {"email": EMAIL})
    server.save(tmp_path / "state")
    with pytest.raises(replay.InputError, match="KeyError") as caught:
        replay.Server.load(tmp_path / "state", Forgetful(None))
    assert EMAIL not in str(caught.value)


def test_an_address_is_named_without_its_password_and_signature(theta):
    for message in (
        shown(server_of, f"scores:file={ADDRESS}", theta),
        shown(server_of, f"sql:file={ADDRESS}", theta),
        shown(server_of, "uniform", ADDRESS),
        shown(server_of, "uniform", theta, journal=ADDRESS),
        shown(replay.Server.open, ADDRESS),
    ):
        assert "host.invalid/file.csv" in message
        assert "hunter2pass" not in message
        assert "abcdef123456" not in message
