from ncmad import gamma


def supply(channel, known, decoder):
    terms = [(g, gamma(channel, text, known, decoder)) for text, g in channel.outcomes.items()]
    return [sum(g * values[name] for g, values in terms) for name in channel.sources]
