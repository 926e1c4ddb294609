-- Wireshark dissector for the ncmad protocol (README.md, transport.md and ip.md in this folder).
--   tshark -X lua_script:proto/ncmad.lua -r capture.pcapng

local ncmad = Proto("ncmad", "Network-Coded Multiple Access")
local HEADER, LABEL, CHECKSUM, TAG, RUN, FRAME, MAX_DEPTH = 16, 8, 4, 16, 12, 12, 8
local HANDSHAKE, CONTROL, CODED, OUTPUT, RETURN = 0, 1, 2, 3, 4
local kinds = {
    [HANDSHAKE] = "handshake", [CONTROL] = "control", [CODED] = "coded", [OUTPUT] = "output", [RETURN] = "return",
}

local fields = {
    version = ProtoField.uint8("ncmad.version", "Version"),
    encrypted = ProtoField.bool("ncmad.encrypted", "Encrypted", 8, nil, 0x80),
    kind = ProtoField.uint8("ncmad.kind", "Kind", base.DEC, kinds, 0x7f),
    connection = ProtoField.uint32("ncmad.connection", "Connection", base.HEX),
    sequence = ProtoField.uint64("ncmad.sequence", "Sequence number"),
    type = ProtoField.string("ncmad.type", "Message type"),
    field = ProtoField.string("ncmad.field", "Message field"),
    generation = ProtoField.uint32("ncmad.generation", "Block or generation"),
    slot = ProtoField.uint64("ncmad.slot", "Slot"),
    run = ProtoField.string("ncmad.run", "Run"),
    number = ProtoField.uint32("ncmad.number", "Packet number"),
    column = ProtoField.string("ncmad.column", "Column of H"),
    stream = ProtoField.uint64("ncmad.stream", "Stream"),
    frame = ProtoField.uint16("ncmad.frame", "Frame"),
    part = ProtoField.uint8("ncmad.part", "Part"),
    parts = ProtoField.uint8("ncmad.parts", "Parts"),
    payload = ProtoField.bytes("ncmad.payload", "Payload"),
    checksum = ProtoField.uint32("ncmad.checksum", "CRC-32C", base.HEX),
    tag = ProtoField.bytes("ncmad.tag", "Authentication tag"),
}
ncmad.fields = fields
local malformed = ProtoExpert.new("ncmad.malformed", "Malformed body", expert.group.MALFORMED,
    expert.severity.ERROR)
ncmad.experts = { malformed }

-- The source names of each connection, from the phy's "describe".
local sources_of = {}
-- The connections without "streaming", whose output packets have a generation and a number for a slot.
local is_granted = {}
function ncmad.init() sources_of, is_granted = {}, {} end

-- Reads the msgpack value at `at`, and returns it with the offset after it. Maps become flat lists.
local function read(data, at, depth)
    assert(depth <= MAX_DEPTH)
    local code = data(at, 1):uint()
    local function size_of(bytes) return data(at + 1, bytes):uint(), at + 1 + bytes end
    local function list(count, from)
        local items = {}
        for index = 1, count do items[index], from = read(data, from, depth + 1) end
        return items, from
    end
    local function text(size, from)
        return size > 0 and (data(from, size):string(ENC_UTF_8):gsub("%c", "?")) or "", from + size
    end
    local function binary(size, from) return size > 0 and tostring(data(from, size):bytes()) or "", from + size end
    local function map(count, from) return list(2 * count, from) end
    local function width(first) return ({ 1, 2, 4, 8 })[code - first + 1] end

    if code < 0x80 then return code, at + 1
    elseif code < 0x90 then return map(code - 0x80, at + 1)
    elseif code < 0xa0 then return list(code - 0x90, at + 1)
    elseif code < 0xc0 then return text(code - 0xa0, at + 1)
    elseif code == 0xc0 then return "nil", at + 1
    elseif code == 0xc2 or code == 0xc3 then return tostring(code == 0xc3), at + 1
    elseif code >= 0xc4 and code <= 0xc6 then return binary(size_of(width(0xc4)))
    elseif code == 0xca or code == 0xcb then return data(at + 1, width(0xc8)):float(), at + 1 + width(0xc8)
    elseif code >= 0xcc and code <= 0xcf then return data(at + 1, width(0xcc)):uint64(), at + 1 + width(0xcc)
    elseif code >= 0xd0 and code <= 0xd3 then return data(at + 1, width(0xd0)):int64(), at + 1 + width(0xd0)
    elseif code >= 0xd9 and code <= 0xdb then return text(size_of(width(0xd9)))
    elseif code == 0xdc or code == 0xdd then return list(size_of(width(0xdb)))
    elseif code == 0xde or code == 0xdf then return map(size_of(width(0xdd)))
    end
    error("not a type that ncmad sends")
end

local function show(value)
    if type(value) ~= "table" then return tostring(value) end
    local parts = {}
    for index, item in ipairs(value) do parts[index] = show(item) end
    return "[" .. table.concat(parts, ", ") .. "]"
end

local function value_of(items, key)
    for index = 1, #items, 2 do
        if items[index] == key then return items[index + 1] end
    end
end

-- Adds the runs of a "slots" message, from their bytes in hex.
local function runs(hex, body, tree)
    for at = 0, #hex - 2 * RUN, 2 * RUN do
        local function number(from, size) return tonumber(hex:sub(at + 2 * from + 1, at + 2 * (from + size)), 16) end
        local format = "label %.0f number %.0f start %.0f length %.0f"
        tree:add(fields.run, body(), format:format(number(0, 4), number(4, 4), number(8, 2), number(10, 2)))
    end
end

-- Adds a message, and below it those that it carries. Returns their names.
local function message(items, body, tree, connection)
    local name, carried = assert(value_of(items, "type")), {}
    local branch = tree:add(fields.type, body(), name)
    for index = 1, #items, 2 do
        local key, value = items[index], items[index + 1]
        if name == "bundle" and key == "messages" then
            for at, inner in ipairs(value) do carried[at] = message(inner, body, branch, connection) end
        elseif name == "slots" and key == "runs" then
            runs(value, body, branch)
        elseif key ~= "type" then
            local line = key .. ": " .. show(value)
            branch:add(fields.field, body(), line):set_text(line)
        end
    end
    if name == "describe" then sources_of[connection] = value_of(items, "sources") end
    if name == "grant" or name == "report" then is_granted[connection] = true end
    return #carried > 0 and name .. ": " .. table.concat(carried, ", ") or name
end

local function label(body, tree, is_slot)
    if is_slot then
        tree:add(fields.slot, body(0, LABEL))
        return "slot " .. tostring(body(0, LABEL):uint64())
    end
    tree:add(fields.generation, body(0, 4))
    tree:add(fields.number, body(4, 4))
    return string.format("%.0f/%.0f", body(0, 4):uint(), body(4, 4):uint())
end

local function packet(body, tree, kind, connection)
    local summary = kinds[kind] .. " " .. label(body, tree, kind == OUTPUT and not is_granted[connection])
    local payload, sources = LABEL, sources_of[connection]
    if kind == OUTPUT and sources then
        local terms = {}
        for index, name in ipairs(sources) do
            local factor = body(LABEL + index - 1, 1):uint()
            if factor > 0 then terms[#terms + 1] = (factor > 1 and factor .. "*" or "") .. name end
        end
        tree:add(fields.column, body(LABEL, #sources), table.concat(terms, "+"))
        summary, payload = summary .. " " .. table.concat(terms, "+"), LABEL + #sources
    end
    tree:add(fields.payload, body(payload))
    return summary
end

-- The IP packets of a frame of one part go to Wireshark's own dissector.
local function returned(body, tree, info, root)
    tree:add(fields.stream, body(0, 8))
    tree:add(fields.frame, body(8, 2))
    tree:add(fields.part, body(10, 1))
    tree:add(fields.parts, body(11, 1))
    local summary, parts = string.format("return %.0f", body(8, 2):uint()), body(11, 1):uint()
    if parts > 1 then
        tree:add(fields.payload, body(FRAME))
        return string.format("%s, part %.0f of %.0f", summary, body(10, 1):uint() + 1, parts)
    end
    for _, hex in ipairs((read(body, FRAME, 1))) do
        Dissector.get("ip"):call(ByteArray.new(hex):tvb("IP packet"), info, root)
    end
    return summary
end

local function datagram(data, info, root)
    local tree = root:add(ncmad, data())
    local kind, encrypted = data(3, 1):uint() % 0x80, data(3, 1):uint() >= 0x80
    local trailer, connection = encrypted and TAG or CHECKSUM, data(4, 4):uint()
    tree:add(fields.version, data(2, 1))
    tree:add(fields.encrypted, data(3, 1))
    tree:add(fields.kind, data(3, 1))
    tree:add(fields.connection, data(4, 4))
    tree:add(fields.sequence, data(8, 8))
    local parsed, summary = pcall(function()
        assert(data:len() > HEADER + trailer)
        local body = data(HEADER, data:len() - HEADER - trailer):tvb()
        if encrypted then
            tree:add(fields.payload, body())
            return kinds[kind] .. " (encrypted)"
        end
        if kind <= CONTROL then return message(read(body, 0, 1), body, tree, connection) end
        if kind == RETURN then return returned(body, tree, info, root) end
        return packet(body, tree, kind, connection)
    end)
    if not parsed then
        tree:add_proto_expert_info(malformed)
        return "malformed"
    end
    tree:add(encrypted and fields.tag or fields.checksum, data(data:len() - trailer, trailer))
    return summary
end

-- With segmentation offload, a capture shows a burst of equal datagrams as one. A shorter bundle may end it.
local function segment_size(data)
    local following = data:raw(4, 4) .. (data(8, 8):uint64() + 1):encode(false)
    local size = (data:raw(0, data:len()):find(following, HEADER + 5, true) or 0) - 5
    local rest = data:len() % size
    local is_burst = size > 0 and data:raw(size, 3) == "NC\1" and (rest == 0 or rest > HEADER + CHECKSUM)
    return is_burst and size or data:len()
end

function ncmad.dissector(data, info, root)
    if data:len() <= HEADER + CHECKSUM or data:raw(0, 3) ~= "NC\1" or not kinds[data(3, 1):uint() % 0x80] then
        return 0
    end
    local size = segment_size(data)
    local summary, more = datagram(data(0, size):tvb(), info, root), math.ceil(data:len() / size) - 1
    for at = size, data:len() - 1, size do datagram(data(at, math.min(size, data:len() - at)):tvb(), info, root) end
    info.cols.protocol = "NCMAD"
    info.cols.info = more > 0 and string.format("%s, and %d more", summary, more) or summary
    return data:len()
end

ncmad:register_heuristic("udp", function(...) return ncmad.dissector:call(...) > 0 end)
DissectorTable.get("udp.port"):add_for_decode_as(ncmad)
