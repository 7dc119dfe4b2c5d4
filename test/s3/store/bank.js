// Transfers between accounts, whose sum never changes. Each also appends its id to a log that all hosts share.
const ACCOUNTS = ['a', 'b', 'c', 'd', 'e', 'f'].map((name) => `accounts/${name}`);
export const TOTAL = 10 * ACCOUNTS.length;

/** Too long for a page, so each balance is an object. The same ones come again and again, which is the danger for gc. */
const balance = (amount) => String(amount).padEnd(1500);

export const openBank = (store) =>
  store.transaction(async (tr) => {
    for (const name of ACCOUNTS) await tr.write(name, balance(10));
  });

export function transfer(store, id, random) {
  const [from, to] = [random(), random()].map((share) => ACCOUNTS[Math.floor(share * ACCOUNTS.length)]);
  const receipts = random() < 0.15 ? 45 : 1;
  return store.transaction(async (tr) => {
    await tr.write(from, balance(Number(await tr.read(from)) - 1));
    await tr.write(to, balance(Number(await tr.read(to)) + 1));
    await tr.append('log', `${id}\n`.padStart(200));
    // So many do not fit the head.
    for (let index = 0; index < receipts; index++) await tr.write(`receipts/${id}/${index}`, '');
  });
}

/** The sum of the accounts, the ids in the log, and those of the receipts, all from one state. */
export const audit = (store) =>
  store.snapshot(async (view) => {
    let total = 0;
    for (const name of ACCOUNTS) total += Number(await view.read(name));
    const logged = (await view.read('log', 'utf8'))?.match(/\S+/g) ?? [];
    return { total, logged: logged.sort(), receipts: await view.list('receipts') };
  });
