"""Logs as people write them are read rightly, or refused with the line, the cause and the cure."""

import pytest

from ncmad import Channel, InputError, load_channel, load_trace

TWO = Channel(["A", "B"], {"A+B": 1})


@pytest.fixture
def read(tmp_path):
    def slots(text, **options):
        (path := tmp_path / "t.csv").write_bytes(text.replace("/", "\n").encode() + b"\n")
        trace = load_trace(path, **options)
        texts = [text.replace(" ", "").replace("none", "-") for text in trace.outcomes]
        return " ".join(texts[kind] for kind in trace.draw(0, len(trace), 0))

    return slots


READ = {
    'outcome/A/""/""/A': "A - - A",
    "slot,outcome/0,A/1,/2": "A - -",
    "slot,outcome/0,A/1,B/2,collision/3,idle/4,A/5,B": "A B - - A B",
    "outcome/A/CRC_FAIL/rx-timeout/Not Received/-/0/-1/[]/False": "A - - - - - - - -",
    "outcome/ok/lost/SUCCESS/crc ok": "A - A A",
    "outcome/A/B/both/XOR": "A B A,B A+B",
    'slot,outcome/0,A/1,"A,B,A+B"/2,"A+B,B,A"/3,A,A': "A A,B A,B A",
    'outcome/"B, A"/"A, B"': "A,B A,B",
    "slot,outcome/0,A/1,A⊕B": "A A+B",
    "outcome/A^B/A xor B/a XOR b/AxorB/A_xor_B/(A+B)/xor(A,B)/A (+) B": " ".join(["A+B"] * 8),
    "outcome/\"['A', 'A+B']\"/A;B": "A,A+B A,B",
    "outcome/1/2/1+2/none": "1 2 1+2 -",
    "# sources: 0 1/outcome/1/0": "1 0",
    "# sources: idle B,,/outcome/idle/lost": "idle -",
    "# sources: radio/slot,outcome/0,1/1,0/2,0/3,1": "radio - - radio",
    "outcome/rx_1/node-no-2/s1/s11": "rx_1 node-no-2 s1 s11",
    "slot,A,B,A+B/0,1,0,0/1,0,0,1/2,1,1,1/3,0,0,0": "A A+B A,B -",
    "Run 3/A^B;rx_B;A_ok;RSSI/1;0;0;0/TRUE;true;1.0;-61/no;no;no;1": "A+B A,B -",
    "slot,A,B,note/0,✓,,/1,,,door/2,1,1,": "A - A,B",
    "slot,A_lost,B_lost/0,0,1/1,1,1": "A -",
    "slot,1,2,1+2/0,1,0,0/1,0,0,1": "1 1+2",
    "slot,T,N/0,1,0/1,0,1": "T N",
    "seq,received/0,1/1,0": "A -",
    "received/1/received/0": "A A -",
    "seq,lost/0,1/1,0": "- A",
    "frame,status/0,ok/1,crc_error": "A -",
    "slot  outcome/0     A/  1   A+B ": "A A+B",
    "# slot,outcome/0,A/# a note/slot,outcome/1,B": "A B",
    "# columns: slot, outcome/slot,outcome/0,A": "A",
    "slot,outcome,/0,A,/1,B,A/2,B,": "A B,A B",
    "seq,outcome/254,A/255,B/0,A": "A B A",
    "frame,subframe,outcome/7,0,A/7,1,B": "A B",
    "time,outcome/0.5,A/,/0.9,B": "A B",
    "time_ms,outcome/10,A/21,B/30,A": "A B A",
    "slot,outcome/999,A/\"1,000\",B/1001.0,A/0x3EA,B/1.003e+03,A": "A B A B A",
    "time,outcome/0,A/1,none/3,A": "A - A",
    "trial,count,outcome/1,1,A/1,0,/1,1,B": "A - B",
    "slot,packet1,packet2/0,A,A+B/1,B,none/2,,": "A,A+B B -",
    "slot,rx1,rx2/0,1,0/1,0,1": "rx1 rx2",
    "status|rssi/A|-61/lost|0/B|1": "A - B",
    "outcome/A/B//": "A B",
}  # fmt: skip


@pytest.mark.parametrize(("text", "slots"), READ.items())
def test_read(read, text, slots):
    assert read(text) == slots


# What the refusal names; the slots with gaps="none"; and those with gaps="skip".
GAPS = {
    "outcome/A///A//A": ("line 3 is blank.*losses", "A - - A - A", "A A A"),
    "outcome\rA\r\r\rA": ("line 3 is blank", "A - - A", "A A"),
    "outcome/A/ /A": ("line 3 is blank", "A - A", "A A"),
    "outcome,rssi/A,-61/,/A,-60": ("line 3 is blank", "A - A", "A A"),
    "A,B/1,0/,/0,1": ("line 3 is blank", "A - B", "A B"),
    "slot,outcome/0,A/1,NaN/2,null/3,?": ("line 3: 'NaN' has a missing", "A - - -", "A"),
    "slot,A,B/0,1,0/1,,1/2,0,1": ("line 3: '', '1' has a missing", "A - B", "A B"),
    "index,seq,outcome/0,5,A/1,7,A": ("line 3: seq: 7 follows 5", "A - A", "A A"),
    ",outcome/0,A/2,A": ("line 3: the first column: 2 follows 0", "A - A", "A A"),
    "t,outcome/0,A/10,A/30,A": ("line 4: t moves on by 2", "A A - A", "A A A"),
    "time,outcome/0.1,A/0.2,A/0.4,A": ("line 4: time moves on by 2", "A A - A", "A A A"),
    "seq,outcome/65534,A/1,A": ("line 3: seq: 1 follows 65534", "A - - A", "A A"),
} | {
    f"{name},outcome/0,A/2,A/7,A": (f"line 3: {name}: 2 follows 0.* 5 ", "A - A - - - - A", "A A A")
    for name in [
        "seq",
        "slot",
        "Slot No.",
        "timeslot",
        "time_slot",
        "SeqNum",
        "frame",
        "pkt_id",
        "index",
        "ASN",
        "n",
        "#",
    ]
}


@pytest.mark.parametrize(("text", "expected"), GAPS.items())
def test_gaps_are_refused_until_the_option_settles_them(read, text, expected):
    cause, as_none, skipped = expected
    with pytest.raises(InputError, match=f"{cause}.*--gaps none.*--gaps skip"):
        read(text)
    assert (read(text, gaps="none"), read(text, gaps="skip")) == (as_none, skipped)


REFUSED = {
    "slot,outcome/0,1/1,0/2,0/3,1": "line 2.*ambiguous.*--channel.*1 is received",
    "outcome/0/1/1+2": "line 2.*0 is ambiguous",
    "outcome/Y/N": "line 2.*ambiguous.*--channel",
    "outcome/A/ok": "line 3.*not whose",
    "outcome/A/B/AB": "line 4.*ambiguous.*XOR",
    "outcome/A/B/A&B": "line 4.*ambiguous.*XOR",
    "outcome/A/B/A_lost": "line 4.*which packets",
    "outcome/A/B/C/both": "line 5.*which packets",
    "outcome/A, lost": "line 2.*'lost' is ambiguous",
    "slot,node,outcome/0,A,ok/1,B,ok": "'node' has several senders",
    "slot,outcome/0,A/0,B": "line 3: slot: 0 follows 0.*--gaps skip",
    "seq,outcome/0,A/x,A/2,A": "line 3: seq: 'x' is not a whole number",
    "slot,A,B/0,1,0/1,0,2": "line 3: '2' in column 'B'",
    "slot,A,B/0,x,/1,,x": "line 2: 'x' in column 'A'",
    "slot,A,B,crc_ok/0,1,0,0": "'crc_ok' is ambiguous",
    "slot,A,rx_A/0,1,0": "same packet",
    'slot,outcome,note/0,A,"open/1,B,/2,B,': "line 2: a quote is not closed",
    "A/none/A/none": "line 3: 'A' in column 'A'",
    "A/none/none": "no slot has a packet",
    "slot,outcome/0,A/#REF!,A": "line 3: slot: '#REF!'",
    "slot,outcome,outcome2/0,A,B": "exactly one column",
    "success/fail/success": "no column is headed",
    "3/4/7": "ncmad channel merge",
    "# sources: A B field: 3/outcome/A^B": r"line 3.*XOR is not the sum of GF\(3\)",
    "outcome/idle/lost": "no slot has a packet",
}


@pytest.mark.parametrize(("text", "cause"), REFUSED.items())
def test_refused(read, text, cause):
    with pytest.raises(InputError, match=f"t.csv: .*{cause}"):
        read(text)


def test_a_channel_settles_names(read):
    assert read("slot,outcome/0,1/1,0", like=load_channel("erasure")) == "A -"
    assert read("slot,A,B,crc_ok,mode/0,1,0,0,1/1,0,1,1,2", like=TWO) == "A B"
    with pytest.raises(InputError, match=r"line 2.*which packets"):
        read("outcome/ok", like=TWO)


def test_a_vast_gap_is_refused(read):
    with pytest.raises(InputError, match="the limit is"):
        read(f"slot,outcome/0,A/{10**15},A", gaps="none")


@pytest.mark.parametrize("argument", ["path", "like", "field", "gaps"])
@pytest.mark.parametrize("value", [1.5, [], True, "\0"])
def test_an_odd_argument_is_named(argument, value):
    with pytest.raises(InputError, match=argument):
        load_trace(**{"path": "t.csv", argument: value})
