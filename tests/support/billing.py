"""Works out what a collector bills. It takes the rate in the record, else that of the flow's sampler or selector, its
interface, or its domain, from the options records that came before the flow."""
KEYS = 48, 302, 10


def stated_rate(record):
    for element in 34, 50:
        if element in record and record[element]:
            return record[element]
    for taken, skipped in (305, 306), (396, 397):
        if skipped in record and record[taken]:
            return (record[taken] + record[skipped]) // record[taken]
    return None


def billed(records):
    """Returns each flow's bytes times its rate, in order of arrival."""
    rates, bills = {}, []
    for record in records:
        subjects = [(record.domain, key, record[key]) for key in KEYS if key in record] + [record.domain]
        if not record.scope_count:
            from_options = next((rates[each] for each in subjects if each in rates), 1)
            bills.append(record[1] * (stated_rate(record) or from_options))
        elif stated_rate(record):
            rates[subjects[0]] = stated_rate(record)
    return bills
