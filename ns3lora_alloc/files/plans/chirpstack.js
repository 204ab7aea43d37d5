// An ADR plugin for ChirpStack v4, written by ns3lora-alloc $version.
// List this file under adr_plugins in [network], then choose it in the device profiles.

const REGION = $region;
// By data rate: the SNR needed, and how much more noise its bandwidth lets in than 125 kHz.
const REQUIRED_SNR_DB = $required_snr_db;
const NOISE_DB = $noise_db;
const POWER_STEP_DB = 2;
// A link that is too weak for its plan gets the nearest setting with this much to spare.
const BACK_OFF_MARGIN_DB = 3;
const FADING_DB = 6;
const FULL_HISTORY = 20;
const RECENT = 5;

export function id() {
  return "ns3lora_alloc";
}

export function name() {
  return "ns3lora-alloc plan";
}

export function handle(req) {
  const present = { dr: req.dr, txPowerIndex: req.txPowerIndex, nbTrans: req.nbTrans };
  const plan = req.adr && (req.regionCommonName ?? REGION) === REGION ? planned(req) : null;
  if (plan === null) return present;
  const history = (req.uplinkHistory ?? []).slice(-FULL_HISTORY);
  if (history.length === 0) return plan;

  const snrDb = fullPowerSnrDb(history, req);
  const marginDb = ({ dr, txPowerIndex }) =>
    snrDb - POWER_STEP_DB * txPowerIndex - NOISE_DB[dr] - REQUIRED_SNR_DB[dr];
  // The server clears the history at every change, so a few uplinks must not undo that change.
  const doubtDb = FADING_DB * (1 / Math.sqrt(history.length) - 1 / Math.sqrt(FULL_HISTORY));
  if (marginDb(plan) >= doubtDb) return plan;
  if (marginDb(present) >= -doubtDb && marginDb(present) <= 2 * BACK_OFF_MARGIN_DB + doubtDb) return present;

  const safer = { ...plan, nbTrans: req.nbTrans };
  const weak = () => marginDb(safer) < BACK_OFF_MARGIN_DB + doubtDb;
  while (weak() && safer.txPowerIndex > 0) safer.txPowerIndex -= 1;
  while (weak() && safer.dr > (req.minDr ?? 0)) safer.dr -= 1;
  return safer;
}

// The device's planned setting, within what the server allows, or null.
function planned(req) {
  const key = "|" + encodeURIComponent(String(req.devEui).toLowerCase()) + " ";
  const at = PLAN.indexOf(key);
  if (at < 0) return null;
  const from = at + key.length;
  const [dr, txPowerIndex] = PLAN.slice(from, PLAN.indexOf("|", from)).split(" ").map(Number);
  return {
    dr: Math.max(req.minDr ?? 0, Math.min(dr, req.maxDr ?? dr)),
    txPowerIndex: Math.min(txPowerIndex, req.maxTxPowerIndex ?? txPowerIndex),
    nbTrans: 1,
  };
}

// The SNR to expect at power index 0 and 125 kHz: the median, or less if all the latest uplinks were lower.
function fullPowerSnrDb(history, req) {
  const levels = history.map((up) => up.maxSnr + POWER_STEP_DB * (up.txPowerIndex ?? req.txPowerIndex));
  const latest = Math.max(...levels.slice(-RECENT));
  const median = levels.sort((a, b) => a - b)[levels.length >> 1];
  return Math.min(median, latest) + (NOISE_DB[req.dr] ?? 0);
}

// DevEUI, data rate and TX power index. It is one string because ChirpStack compiles this file anew for
// every uplink.
const PLAN = "\
$plan|";
