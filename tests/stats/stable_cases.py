"""Hypothesis strategies for stable parameters, which favour the difficult corners."""

from hypothesis import strategies as st

small = st.floats(-16, -1).map(lambda power: 10**power)
alphas = st.one_of(
    st.floats(0.2, 2),
    st.sampled_from([0.2, 1.0, 2.0]),
    small.map(lambda gap: 1 - gap),
    small.map(lambda gap: 1 + gap),
    small.map(lambda gap: 2 - gap),
)
betas = st.one_of(
    st.floats(-1, 1),
    st.sampled_from([-1.0, 0.0, 1.0]),
    small,
    small.map(lambda gap: 1 - gap),
    small.map(lambda gap: gap - 1),
)
